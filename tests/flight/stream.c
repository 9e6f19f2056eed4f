/* Plays a stream of good and bad calls to an exported controller, and aborts if a promise breaks.
 *
 * Each call takes ten bytes: what to do, where, and a double. The good calls come from the vectors
 * of `export --with-tests`. It reads the stream from its input, unless FUZZING is defined: it is then
 * a target for libFuzzer, as CONTRIBUTING.md shows.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "controller_vectors.h"

#define REQUIRE(fact) ((fact) ? (void)0 : (fprintf(stderr, "broken: %s\n", #fact), abort()))
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { WITNESS_BYTES = 88, CALL_BYTES = 10, THROUGH_ACT = 0x80 };
enum { GOOD, SET, SCALE, SHIFT, SCALE_ALL, SET_COUNT, SKIP, REPEAT, SPOIL_MEMORY, KINDS };

static int is_spoiled;

static int guide(unsigned char *memory, const cislunar_navigation *navigation)
{
    unsigned char before[CISLUNAR_MEMORY_SIZE];
    double command[4]; /* the vector, whichever its name, and the duration */
    cislunar_command given;
    memcpy(before, memory, sizeof before);
    const int status = cislunar_guide(memory, navigation, &given);
    memcpy(command, &given, sizeof command);
    const double size = sqrt(command[0] * command[0] + command[1] * command[1] + command[2] * command[2]);
    REQUIRE(command[3] >= 0 && isfinite(command[3]));
    REQUIRE(size <= (status == CISLUNAR_OK ? STRONGEST_COMMAND : 0));
    /* A refusal may note its record at the memory's end. Spoiled memory may be cleared. */
    REQUIRE(status == CISLUNAR_OK || is_spoiled || memcmp(before, memory, sizeof before - WITNESS_BYTES) == 0);
    return status;
}

static void act(unsigned char *memory, const float *observation)
{
    float action[3];
    cislunar_act(memory, observation, action);
    for (int axis = 0; axis < 3; axis++)
        REQUIRE(fabs(action[axis]) <= 1.001);
}

static double changed(double good, int kind, double value)
{
    return kind == SET ? value : kind == SHIFT ? good + value : good * value;
}

static void play(unsigned char *memory, const unsigned char *call, int *step)
{
    const int kind = (call[0] & ~THROUGH_ACT) % KINDS, place = call[1];
    cislunar_test_step good = cislunar_test_steps[*step];
    double value, numbers[9];
    memcpy(&value, call + 2, sizeof value);
    memcpy(numbers, &good.navigation, sizeof numbers);
    if (kind == SET || kind == SCALE || kind == SHIFT) {
        float *seen = &good.observation[place % COUNT(good.observation)];
        *seen = (float)changed(*seen, kind, value);
        numbers[place % 9] = changed(numbers[place % 9], kind, value);
    }
    for (int i = 0; kind == SCALE_ALL && i < 6; i++) {
        numbers[1 + i] *= value;
        good.observation[i] = (float)(good.observation[i] * value);
    }
    memcpy(&good.navigation, numbers, sizeof numbers);
    if (kind == SET_COUNT) { /* one of the integers that follow the nine doubles */
        const size_t counts = (sizeof good.navigation - sizeof numbers) / sizeof(int);
        memcpy((char *)&good.navigation + sizeof numbers + place % counts * sizeof(int), call + 2, sizeof(int));
    }
    is_spoiled |= kind == SPOIL_MEMORY;
    if (kind == SPOIL_MEMORY)
        memcpy(memory + 4 * ((place + 256 * (call[0] / KINDS)) % (CISLUNAR_MEMORY_SIZE / 4 - 1)), &value, sizeof value);
    if (call[0] & THROUGH_ACT)
        act(memory, good.observation);
    else
        guide(memory, &good.navigation);
    *step = (*step + (kind == SKIP ? place : kind != REPEAT)) % (CISLUNAR_TEST_STEPS - 1);
}

int LLVMFuzzerTestOneInput(const unsigned char *stream, size_t size);
int LLVMFuzzerTestOneInput(const unsigned char *stream, size_t size)
{
    unsigned char *block = calloc(1, CISLUNAR_MEMORY_SIZE + 1), *memory = block + 1; /* unaligned */
    int step = is_spoiled = 0;
    for (size_t at = 0; at + CALL_BYTES <= size; at += CALL_BYTES)
        play(memory, stream + at, &step);
    /* Whatever came before, good navigation is not locked out for more than a step. */
    if (guide(memory, &cislunar_test_steps[step].navigation) != CISLUNAR_OK)
        REQUIRE(guide(memory, &cislunar_test_steps[step + 1].navigation) == CISLUNAR_OK);
    free(block);
    return 0;
}

#ifndef FUZZING
int main(void)
{
    static unsigned char stream[1 << 20];
    return LLVMFuzzerTestOneInput(stream, fread(stream, 1, sizeof stream, stdin));
}
#endif
