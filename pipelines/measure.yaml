description: >-
  The stack's detection, deblending and measurement on ImageMM's restored image, and its detection on the
  latent. Needs the Science Pipelines, and results at factor 1 that are stored as ExposureF.
tasks:
  detectRestored:
    class: lsst.pipe.tasks.multiBand.DetectCoaddSourcesTask
    config:
      connections.exposure: deepCoadd_restored
      connections.outputCoaddName: restored
      file: $IMAGEMM_DIR/config/detect.py
  mergeRestored:
    class: lsst.imagemm.tasks.detection.MergeRestoredTask
    config:
      connections.inputCoaddName: restored
      connections.outputCoaddName: restored
      priorityList: [i, r, z, y, g, u]
  deconvolveRestored:
    class: lsst.meas.extensions.scarlet.deconvolveExposureTask.DeconvolveExposureTask
    config:
      connections.inputCoaddName: restored
  deblendRestored:
    class: lsst.pipe.tasks.deblendCoaddSourcesPipeline.DeblendCoaddSourcesMultiTask
    config:
      connections.inputCoaddName: restored
      connections.outputCoaddName: restored
      # With its defaults, made for a coadd's wider PSF, scarlet leaves holes in the models of our stars.
      multibandDeblend.modelPsfSigma: 0.5
      multibandDeblend.backgroundThresh: 0.0
      # Not every version of the task has this output.
      python: |
        if hasattr(config.connections, "objectParents"):
            config.connections.objectParents = "restoredCoadd_parents"
  measureRestored:
    class: lsst.pipe.tasks.multiBand.MeasureMergedCoaddSourcesTask
    config:
      connections.inputCoaddName: restored
      connections.outputCoaddName: restored
      # Flags would have to come from the visits' source tables.
      python: |
        config.propagateFlags.source_flags = {}
        config.propagateFlags.finalized_source_flags = {}
        import lsst.imagemm.tasks.flux_errors
        config.measurement.plugins.names.add("imagemm_PsfFluxError")
  detectLatent:
    class: lsst.pipe.tasks.multiBand.DetectCoaddSourcesTask
    config:
      connections.exposure: deepCoadd_latent
      connections.outputCoaddName: latent
      file: $IMAGEMM_DIR/config/detect.py
