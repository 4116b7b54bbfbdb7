"""What compiled code is made of: the kernel cache, vector lanes, vector maths and addresses."""
