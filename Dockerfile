# docker build -t mvpe_fd .
# docker run --rm -v "$PWD/results:/work/results" mvpe_fd mvpe run wound
ARG FIREDRAKE_TAG=2026.10.0
FROM firedrakeproject/firedrake-vanilla-default:${FIREDRAKE_TAG}

COPY . /opt/mvpe_fd
# ./run finds the image's Firedrake and adds only the missing packages, in an overlay.
ENV MVPE_CACHE=/opt/mvpe_fd-cache
RUN /opt/mvpe_fd/run mvpe check paper && rm -rf /var/lib/apt/lists/*

WORKDIR /work
ENTRYPOINT ["/opt/mvpe_fd/run"]
CMD ["bash"]
