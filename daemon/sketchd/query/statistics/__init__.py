"""What estimators share: keys lined up across samples, bounds and confidence intervals."""
