"""The ``imagemm`` command."""
