"""What hardly changes during a run of losses only shifts the SNR, so it works on a link's curve."""
