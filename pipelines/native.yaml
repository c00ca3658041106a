description: ImageMM at the exposures' own pixel size, on a repository made by imagemm ingest. Needs no stack.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      input_format: VisitImage
      output_format: CellCoadd
      grid_source: ingest
