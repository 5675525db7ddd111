"""From lens models and delays to a D_dt likelihood for each lens, and on to the joint H0."""
