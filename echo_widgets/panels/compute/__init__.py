"""From the state to images, `Echoes` and pictures, in the background. No widgets."""
