// Running estimates of noise. The motion model, the wheels, the IMU and a lidar's scores all use these.
#pragma once
#include "../kernels/matrix.h"

// The exponential moving average, after one more sample.
EXPORTED double running_mean(double mean, double sample, double rate) { return mean + rate * (sample - mean); }

EXPORTED Vector6 running_means(const Vector6& means, const Vector6& samples, double rate) {
  return vector_of<6>([&](int i) { return running_mean(means[i], samples[i], rate); });
}

RECORD NoiseAdaptation {
  double rate;  // of the running mean, for each scan
  double neutral_ratio;  // the normalised innovation at which the noise stays as it is
  double max_ratio;  // the largest that one scan can show
};

// Covariance matching, along each axis. A scan has found a quantity `innovation` away from where a
// model put it, to within `posterior_variance`. If the model's `predicted_variance` is right, then
//   ratio = (innovation^2 + posterior variance) / predicted variance
// is 1 on average. It is exactly 1 along an axis that the scan did not observe, which so says
// nothing. The noise moves towards (1 + ratio - neutral ratio) times itself.
EXPORTED Vector6 adapted_noise(const Vector6& noise, const Vector6& innovation, const Vector6& posterior_variance,
                               const Vector6& predicted_variance, const NoiseAdaptation& adaptation) {
  return vector_of<6>([&](int i) {
    constexpr double TINY = 1e-18;  // makes the ratio 1 along an axis that cannot move
    double ratio = (innovation[i] * innovation[i] + posterior_variance[i] + TINY) / (predicted_variance[i] + TINY);
    double multiple = 1 + lesser(ratio, adaptation.max_ratio) - adaptation.neutral_ratio;
    return running_mean(noise[i], multiple * noise[i], adaptation.rate);
  });
}
