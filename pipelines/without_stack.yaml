description: ImageMM from a plain pip environment, on a repository that the Science Pipelines wrote.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      output_format: CellCoadd
      grid_source: coadd
