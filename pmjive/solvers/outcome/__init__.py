"""The variational regression of an outcome on the scores, the residuals and the covariates."""
