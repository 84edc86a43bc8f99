! The problems of problems.py for BACOLI, compiled so that it never calls back into Python.
module problem
  use iso_c_binding
  implicit none
  ! eps, drift, growth, the input, the input before its last jump, which initial data, and the ramp's time
  real(c_double), bind(c) :: numbers(7)
  real(c_double), bind(c) :: table(0:1000)  ! the state at a sample, on a uniform grid
  real(c_double), parameter :: pi = acos(-1d0)
contains
  subroutine f(t, x, u, ux, uxx, fval) bind(c)
    real(c_double) :: t, x, u, ux, uxx, fval
    fval = numbers(1) * uxx - 2 * numbers(2) * u * ux + numbers(3) * u**3
  end subroutine

  subroutine derivf(t, x, u, ux, uxx, dfdu, dfdux, dfduxx) bind(c)
    real(c_double) :: t, x, u, ux, uxx, dfdu, dfdux, dfduxx
    dfdu = -2 * numbers(2) * ux + 3 * numbers(3) * u**2
    dfdux = -2 * numbers(2) * u
    dfduxx = numbers(1)
  end subroutine

  ! BACOLI needs data that meet the boundary values, so a jump becomes a steep ramp.
  subroutine left(t, u, ux, bval) bind(c)
    real(c_double) :: t, u, ux, bval
    bval = u - numbers(4) - (numbers(5) - numbers(4)) * exp(-min(t / numbers(7), 600d0))
  end subroutine

  ! Left to difference the ramp around u = 0, BACOLI finds a singular matrix.
  subroutine dleft(t, u, ux, dbdu, dbdux, dbdt) bind(c)
    real(c_double) :: t, u, ux, dbdu, dbdux, dbdt
    dbdu = 1
    dbdux = 0
    dbdt = (numbers(5) - numbers(4)) * exp(-min(t / numbers(7), 600d0)) / numbers(7)
  end subroutine

  subroutine right(t, u, ux, bval) bind(c)
    real(c_double) :: t, u, ux, bval
    bval = u
  end subroutine

  subroutine dright(t, u, ux, dbdu, dbdux, dbdt) bind(c)
    real(c_double) :: t, u, ux, dbdu, dbdux, dbdt
    dbdu = 1
    dbdux = 0
    dbdt = 0
  end subroutine

  subroutine initial(x, u) bind(c)
    real(c_double) :: x, u, s
    integer :: i
    select case (nint(numbers(6)))
    case (0)
      u = -sin(pi * x)
    case (1)
      u = (1 - tanh((x - 0.2d0) / 0.008d0)) / 2
    case (2)
      u = 300 * (1 - cos(10 * pi * x))
    case default  ! cubic interpolation in the table
      i = min(max(int(x * 1000), 1), 998)
      s = x * 1000 - i
      u = (s * (s - 1) * ((s + 1) * table(i + 2) - (s - 2) * table(i - 1)) / 3 &
           + (s + 1) * (s - 2) * ((s - 1) * table(i) - s * table(i + 1))) / 2
    end select
  end subroutine
end module
