def reweight(*a):
    pass
