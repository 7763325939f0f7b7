"""Named parameters of the noise, and the mean outcomes and derivatives that they give."""
