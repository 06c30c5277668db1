site_name: mvpe_fd
site_description: Soft tissue that is elastic, viscous, fluid-filled and growing
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false
  titles_only: true
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/first-run.md
      - tutorials/cartilage.md
      - tutorials/nanoindentation.md
      - tutorials/creep.md
      - tutorials/burn.md
      - tutorials/burn-error-bars.md
      - tutorials/embedded.md
      - tutorials/own-mesh.md
      - tutorials/python.md
      - tutorials/wound.md
      - tutorials/tumour.md
      - tutorials/spheroid.md
      - tutorials/indentation.md
  - How-to:
      - how-to/install.md
      - how-to/upgrading.md
      - how-to/time.md
      - how-to/elements.md
      - how-to/laboratory.md
      - how-to/tools.md
      - how-to/species.md
      - how-to/laws.md
      - how-to/extending.md
      - how-to/notebooks.md
      - how-to/sensitivity.md
      - how-to/fitting.md
      - how-to/error-bars.md
      - how-to/resume.md
      - how-to/parallel.md
  - Reference:
      - reference/keys.md
      - reference/case-files.md
      - reference/meshes.md
      - reference/data-files.md
      - reference/commands.md
      - reference/results.md
      - reference/api.md
      - reference/petsc.md
  - Explanation:
      - explanation/model.md
      - explanation/stabilisation.md
      - explanation/theory.md
      - explanation/time-stepping.md
      - explanation/transport.md
      - explanation/contact.md
      - explanation/solver.md
      - explanation/verification.md
      - explanation/paper.md
      - explanation/performance.md
      - explanation/development.md
