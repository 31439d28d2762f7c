"""From a station to a floating-point filter: models, norm, design, simulation and fitting."""
