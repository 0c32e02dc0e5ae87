"""The centralised reference: the whole network as one QP, to test against and compare with."""
