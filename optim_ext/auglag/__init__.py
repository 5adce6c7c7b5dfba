"""ALBOX: an augmented Lagrangian (``outer``), minimised by trust regions (``box``) and CG on faces (``quacan``)."""
