// What a Fit comes to, in the terms of registration/judgement.py.
#pragma once
#include "../kernels/problem.h"

RECORD FitSummary {
  double min_information;  // along the weakest direction
  double min_agreement;  // the share of the attainable information that is attained, at its worst
  double mean_agreement;  // the same on average over the directions
  double rmse;  // of the agreeing points
};

// A direction that few of the `points` resist is given the benefit of all the others:
//   agreement_k = (information_k + n overall) / (attainable_k + n),   n = 0.002 points + 0.5.
EXPORTED FitSummary summarise_fit(const Fit& fit, int points) {
  Vector6 is_free = free_axes(fit.is_planar);
  double n = 0.002 * points + 0.5;
  double overall = (dot(fit.information, is_free) + 0.5) / (dot(fit.attainable, is_free) + 1);
  FitSummary summary{INFINITY, INFINITY, 0, sqrt(fit.squared_error / greater(fit.agreeing, 1.0))};
  for (int k = 0; k < 6; ++k) {
    if (is_free[k] == 0) continue;
    double agreement = (fit.information[k] + n * overall) / (fit.attainable[k] + n);
    summary.min_information = lesser(summary.min_information, fit.information[k]);
    summary.min_agreement = lesser(summary.min_agreement, agreement);
    summary.mean_agreement += agreement / sum(is_free);
  }
  return summary;
}

// The unit direction of travel that the points resist least.
EXPORTED Vector3 weakest_translation(const Fit& fit) {
  constexpr double MOSTLY = 0.5;  // the length of the translation in a direction that is not mostly a turn
  Vector6 is_free = free_axes(fit.is_planar);
  Vector3 weakest{{1, 0, 0}};
  double least = INFINITY;
  for (int k = 0; k < 6; ++k) {
    Vector3 translation = times(fit.directions.column(k), is_free).rows(LINEAR);
    if (!(norm(translation) > MOSTLY && fit.information[k] < least)) continue;
    least = fit.information[k];
    weakest = translation / norm(translation);
  }
  return weakest;
}
