"""From the paths of many captures to a track, with the RISs' poses learnt on the way."""
