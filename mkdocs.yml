site_name: jaxstress
use_directory_urls: false  # so that the site also opens from files, though search needs a server

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network, so Pygments colours the code
  navigation_depth: 2
extra_css: [site.css]

markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}

# `--strict` turns each of these warnings into a failure.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: index.md
  - install.md
  - guide/first-result.md
  - architecture.md
  - Your data:
      - guide/data.md
      - guide/study.md
      - guide/manuscript.md
  - Using a model:
      - guide/shipped.md
      - guide/field-study.md
      - guide/models.md
      - guide/states.md
      - guide/live.md
      - guide/native.md
  - Evaluating:
      - evaluation.md
      - guide/sweeps.md
      - guide/caches.md
  - Writing JAX:
      - guide/pipeline.md
      - guide/signals.md
      - guide/network.md
      - guide/folds.md
  - Adding your own:
      - guide/own-network.md
      - guide/raw-samples.md
      - guide/tuning.md
      - guide/pretraining.md
      - guide/own-cache.md
      - guide/own-estimator.md
      - guide/own-features.md
  - Methods:
      - methods/bcsa.md
      - methods/fusion-net.md
      - methods/attx.md
      - methods/late-fusion.md
      - methods/qsi.md
  - Evidence:
      - results.md
      - speed.md
      - validation.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/readers.md
      - reference/tables.md
      - reference/streams.md
      - reference/sensors.md
      - reference/features.md
      - reference/states.md
      - reference/caches.md
      - reference/files.md
  - Python API:
      - reference/api.md
      - reference/api-dsp.md
      - reference/api-features.md
      - reference/api-caches.md
      - reference/api-nn.md
      - reference/api-pipeline.md
      - reference/api-training.md
      - reference/api-evaluation.md
