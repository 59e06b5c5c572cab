site_name: svyduck
strict: true
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - paper.md
      - translating.md
  - Get the data:
      - files.md
      - joining.md
      - variables.md
      - missing.md
  - Describe the design:
      - designs.md
      - replicates.md
      - other-designs.md
      - weighting.md
      - imputations.md
  - Analyse:
      - estimates.md
      - tables.md
      - inequality.md
      - models.md
      - outcomes.md
      - interpreting.md
      - survival.md
      - subgroups.md
      - which-test.md
      - equations.md
  - Publish and run:
      - publishing.md
      - jobs.md
      - scaling.md
  - Methods:
      - methods.md
      - validation.md
      - references.md
  - Reference:
      - api.md
      - data.md
      - maximums.md
      - performance.md
      - architecture.md
