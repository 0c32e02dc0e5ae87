"""What needs an operator's attention, with dead bands, delays and priorities as in ISA-18.2."""
