# docker build -t mvpe_fd .
# docker run --rm -v mvpe-cache:/cache -v "$PWD/results:/work/results" mvpe_fd mvpe run wound
ARG FIREDRAKE_TAG=2026.10.0
FROM firedrakeproject/firedrake-vanilla-default:${FIREDRAKE_TAG}

COPY . /opt/mvpe_fd
# ./run finds the image's Firedrake and adds only the missing packages, in an overlay.
ENV MVPE_CACHE=/opt/mvpe_fd-cache FIREDRAKE_CACHE_DIR=/cache
# `docker exec` and `apptainer exec` pass the entry point by, so mvpe is on the PATH too.
RUN ln -s /opt/mvpe_fd/scripts/mvpe /usr/local/bin/mvpe \
    && mvpe run paper --out /tmp/paper \
    && rm -rf /tmp/paper /var/lib/apt/lists/*
# It keeps the compiled forms from one container to the next.
VOLUME /cache

WORKDIR /work
ENTRYPOINT ["/opt/mvpe_fd/run"]
CMD ["bash"]
