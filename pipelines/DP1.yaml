description: ImageMM on DP1's detector images, and the comparison with its deep coadd.
tasks:
  imagemm:
    class: lsst.imagemm.ImageMMTask
    config:
      file: $IMAGEMM_DIR/config/DP1.py
  compareImagemm:
    class: lsst.imagemm.CompareImageMMTask
    config:
      file: $IMAGEMM_DIR/config/DP1.py
