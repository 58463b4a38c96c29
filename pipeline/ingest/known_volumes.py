def update_known_volumes(site, lake):
    return []
