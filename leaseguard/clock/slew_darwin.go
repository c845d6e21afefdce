package clock

// timerSlew is how fast the wall clock may part from Boot without a step. Darwin slews only the former.
const timerSlew = 500e-6
