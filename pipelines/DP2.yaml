description: ImageMM on DP2's detector images, and the comparison with its deep coadd.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      file: $IMAGEMM_DIR/config/DP2.py
  compareImagemm:
    class: lsst.imagemm.CompareImageMMTask
    config:
      file: $IMAGEMM_DIR/config/DP2.py
