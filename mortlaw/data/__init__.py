"""Files and frames in, checked cells out."""
