site_name: rgf-mpi
site_description: Gradient-free distributed optimisation over directed graphs, one MPI rank an agent
theme: readthedocs
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
nav:
  - index.md
  - Tutorials:
      - tutorials/first-run.md
      - tutorials/calibrate-an-ode.md
      - tutorials/dispatch.md
  - How-to:
      - how-to/launch.md
      - how-to/mpi-programs.md
      - how-to/costs.md
      - how-to/simulators.md
      - how-to/fitting.md
      - how-to/refitting.md
      - how-to/constraints.md
      - how-to/differential-privacy.md
      - how-to/outside-solvers.md
      - how-to/long-runs.md
      - how-to/clusters.md
      - how-to/reports.md
      - how-to/own-method.md
      - how-to/compare.md
      - how-to/networks.md
      - how-to/testing.md
  - Reference:
      - reference/options.md
      - reference/combinations.md
      - reference/api.md
      - reference/commands.md
      - reference/results.md
      - reference/data.md
      - reference/graphs.md
      - reference/graph-files.md
      - reference/notation.md
  - Explanation:
      - explanation/methods.md
      - explanation/leaderless.md
      - explanation/coordinated.md
      - explanation/termination.md
      - explanation/privacy.md
      - explanation/paper.md
      - explanation/benchmark.md
      - explanation/performance.md
      - explanation/architecture.md
