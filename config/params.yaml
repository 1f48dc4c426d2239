# The settings most often changed, at their defaults. docs/settings.md lists them all.
# This file also works as `gpu-registration run --config`.
/**:
  ros__parameters:
    base_frame: ""          # such as base_link; empty reports the sensor's own pose
    odom_frame: odom
    map_frame: map
    tf_mode: auto           # auto, odom, inverted, map or "off"
    # wheel_odometry: false # unset, wheels on TF are used unless they are our own output come back
    loop_closure: true
    min_range: 0.0          # raise it to hide the robot's own body
    device: auto            # auto, cpu or cuda
    map_folder: gpu_registration_map
