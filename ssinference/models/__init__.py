"""One file an estimand, joining the data, design, estimation and results layers."""
