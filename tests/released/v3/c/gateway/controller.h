/* A station-keeping controller, written by cislunar-env 0.3.0.
 *
 * Policy:  lqg
 * Method:  tuned Floquet-mode LQR with a Kalman filter
 * Task:    gateway
 * SHA-256 of the task's settings: 40137bb14698cdbbb3ef3dfb8660116a32882a047da9618fe1a0cf7a12f4ddae
 * SHA-256 of the gains: 7a0709c0556c2f899ab09c445d0bc33b8fb13f1c1275a760c8e2091d14dc7371
 *
 * It is C99, and needs only the standard maths library. It uses no heap, and keeps no state but the
 * memory that you pass in. It has been tested in simulation alone, and carries no guarantee.
 */
#ifndef CISLUNAR_CONTROLLER_H
#define CISLUNAR_CONTROLLER_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes of memory that one spacecraft needs, aligned as for a double. Fill them with zeros to
 * start an episode. Then make one call at each step, to either of the two entry points below. */
size_t cislunar_memory_size(void);

/* ---- For flight, in physical units ----------------------------------------------------------- */

/* Vectors are along the axes of the ICRF. The reference runs from 2027-01-07T15:31:00Z to
 * 2028-04-24T03:15:46Z, in steps of about 157 hours. */
typedef struct {
    double time_s;           /* the step's start, in TDB seconds past J2000 */
    double position_km[3];   /* the navigation solution, from the Moon's centre */
    double velocity_km_s[3];
    double sun_direction[2]; /* this controller does not read it */
    int fix_age_steps;       /* 0 if the solution has new tracking data, or else the steps since */
    int thruster_available;  /* 0 during an outage */
} cislunar_navigation;

typedef struct {
    double burn_m_s[3];      /* the change of velocity to make now; zero for none */
    double duration_s;       /* until the next call */
} cislunar_command;

enum { CISLUNAR_OK, CISLUNAR_NOT_FINITE, CISLUNAR_NOT_AT_A_STEP };

/* From a navigation solution to a burn. It returns CISLUNAR_OK, or else commands nothing.
 * If the time is more than 1% of a step from a step's start, it returns CISLUNAR_NOT_AT_A_STEP,
 * with the time until the next start in `duration_s`, or 0 if the reference has ended. */
int cislunar_guide(void *memory, const cislunar_navigation *navigation, cislunar_command *command);

/* ---- For the benchmark ----------------------------------------------------------------------- */

/* From the task's observation, of 24 numbers, to its action, of 3. */
void cislunar_act(void *memory, const float *observation, float *action);

#ifdef __cplusplus
}
#endif

#endif
