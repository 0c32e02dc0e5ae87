"""The verbs of the Python API and the command line, each as the driver carries it out."""
