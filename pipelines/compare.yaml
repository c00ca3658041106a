description: ImageMM's results beside its reference coadd, on a repository made by imagemm ingest.
tasks:
  compareImagemm:
    class: lsst.imagemm.CompareImageMMTask
    config:
      input_format: VisitImage
      output_format: CellCoadd
      use_coadd: false
