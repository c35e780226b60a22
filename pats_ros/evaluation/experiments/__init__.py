"""The experiments of `pats eval`. Each turns a data set into trials and their scores into a table."""
