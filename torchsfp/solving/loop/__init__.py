"""Running one layer until each sample is finished."""
