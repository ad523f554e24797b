"""What an agency puts on its download page: the copies, their codebook, and a script that pools them in R."""
