"""How agents with on/off inputs agree on plans that keep the limits they share. No I/O."""
