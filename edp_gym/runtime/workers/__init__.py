"""Local processes or a Dask cluster, for the runs of a study and the samples of one run."""
