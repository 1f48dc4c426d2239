"""The back end: keyframes in; the pose in the map, the maps and a corrected trajectory out.

Start at mapper.py. The numbers that tune it are in tuning.py and recognition/tuning.py.

Frames. `odom` is the tracker's frame, which drifts and never jumps. `map` is the frame of the pose
graph. A submap's `anchor` is its latest keyframe, and a `node` is an anchor's pose in the graph.
Covariances are of errors on the right, T_true = T Exp(error), ordered x, y, z, roll, pitch, yaw.
"""
