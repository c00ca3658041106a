description: ImageMM in the Science Pipelines, on any instrument's calexps and their own calibrations.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
