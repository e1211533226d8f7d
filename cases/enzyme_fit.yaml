# A PEtab problem for enzyme.xml. The data are simulated with kcat = 1.5, and noise of 0.1 is added.
format_version: 2.0.0
model_files:
  enzyme: {location: enzyme.xml, language: sbml}
parameter_files: [enzyme_fit/parameters.tsv]
condition_files: [enzyme_fit/conditions.tsv]
experiment_files: [enzyme_fit/experiments.tsv]
observable_files: [enzyme_fit/observables.tsv]
measurement_files: [enzyme_fit/measurements.tsv]
