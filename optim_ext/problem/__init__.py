"""The problem as every method sees it: counted evaluation, the domain, a point, and the statuses."""
