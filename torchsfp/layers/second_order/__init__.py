"""Newton and quasi-Newton iterations."""
