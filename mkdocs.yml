site_name: optbench
site_description: A benchmark for conformational optimization, scored with DFT
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another host
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - leaderboard.md
  - Guide:
      - guide/index.md
      - guide/scorecard.md
      - guide/score.md
      - guide/models.md
      - guide/training.md
      - guide/compare.md
      - guide/diagnose.md
      - guide/optimizer.md
      - guide/ci.md
      - guide/molecules.md
      - guide/finetune.md
      - guide/cluster.md
  - Reference:
      - reference/index.md
      - reference/glossary.md
      - reference/commands.md
      - reference/python.md
      - reference/from-python.md
      - reference/metric-list.md
      - reference/notices.md
      - reference/scorecard.md
      - reference/running.md
      - reference/metrics.md
      - reference/strain.md
      - reference/minima.md
      - reference/energies.md
      - reference/frequencies.md
      - reference/accuracy.md
      - reference/optimizers.md
      - reference/calculators.md
      - reference/plugins.md
      - reference/networks.md
      - reference/levels.md
      - reference/oracles.md
      - reference/data.md
      - reference/formats.md
      - reference/bond-orders.md
      - reference/building.md
      - reference/reports.md
      - reference/gate.md
      - reference/export.md
      - reference/finetuning.md
      - reference/devices.md
      - reference/cluster.md
      - reference/platforms.md
      - reference/upgrading.md
  - Methods and results:
      - methods/index.md
      - methods/results.md
      - methods/energies.md
      - methods/minima.md
      - methods/optimizers.md
      - methods/finetuning.md
      - methods/performance.md
      - methods/statistics.md
      - methods/oracle.md
      - methods/levels.md
      - methods/references.md
      - methods/strain.md
      - methods/frequencies.md
      - methods/broken-geometries.md
      - methods/networks.md
      - methods/bond-orders.md
      - methods/gate.md
  - architecture.md
