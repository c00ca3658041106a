description: ImageMM on pixels half the size, on a repository made by imagemm ingest. Needs no stack.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      input_format: VisitImage
      output_format: CellCoadd
      grid_source: ingest
      factor: 2
