"""Many paths of any process: batches over devices and cores, samples and estimates.
It knows only `AbstractProcess`."""
