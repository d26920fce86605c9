site_name: rarely
site_description: Rare-event simulation by interacting particles and multilevel splitting
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - A first estimate: index.md
  - Describing your model: models.md
  - Reading a result: results.md
  - Choosing a method: methods.md
  - Static events and quantiles: static.md
  - The long run: long-run.md
  - Costly simulators and clusters: clusters.md
  - Plots: plots.md
  - The command line: command-line.md
  - Coming from other tools: other-tools.md
  - Evidence:
      - Speed: speed.md
      - Coverage: validation.md
      - The papers, redrawn: papers.md
  - Reference:
      - The interface: interface.md
      - Limits: limits.md
      - Result files: files.md
      - Theory: theory.md
      - Architecture: architecture.md
