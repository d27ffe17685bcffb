site_name: hcm-pymc
theme: readthedocs
validation:
  anchors: warn
nav:
  - index.md
  - coming-from.md
  - Defining: [models.md, data.md, nonlinear.md, priors.md, hierarchy.md]
  - Families: [choices.md, iclv.md, latent-classes.md, ghdm.md, spatial.md, thesis.md]
  - Estimating: [fitting.md, likelihoods.md, scale.md]
  - Reporting: [results.md, checks.md, comparing.md, saving.md]
  - With PyMC: [pymc.md, terms.md, arviz.md]
  - Reference: [api.md, mvncd.md, benchmarks.md, recovery.md, compatibility.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            force_inspection: true
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
