"""Coleman and Li's reflective Newton method, for problems whose only constraints are bounds."""
