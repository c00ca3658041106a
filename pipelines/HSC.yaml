description: ImageMM on the inputs of HSC's deep coadd, and the comparison with that coadd.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      file: $IMAGEMM_DIR/config/HSC.py
  compareImagemm:
    class: lsst.imagemm.CompareImageMMTask
    config:
      file: $IMAGEMM_DIR/config/HSC.py
