description: >-
  Subtracts the latent from each calexp, and runs the stack's detection on the differences. Needs the Science
  Pipelines, and results that are stored as ExposureF.
parameters:
  science: calexp
tasks:
  subtractImagemm:
    class: lsst.imagemm.SubtractImageMMTask
    config:
      connections.science: parameters.science
  detectLatentDiff:
    class: lsst.ip.diffim.detectAndMeasure.DetectAndMeasureTask
    config:
      connections.science: parameters.science
      connections.coaddName: latent
      # Later stacks judge a subtraction by the stars that its kernel was fitted to, and ours has no kernel.
      python: |
        if hasattr(config, "doCalculateResidualMetics"):
            config.doCalculateResidualMetics = False
