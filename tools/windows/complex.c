/* The one complex function of Microsoft's C library that MinGW's lacks. See check.py. */
float _Complex _FCbuild(float real, float imaginary) { return __builtin_complex(real, imaginary); }
