"""The patch engine: detectors and a grid in, images and tables out. It knows no Butler."""
