format: 1
name: packed
dimensions:
  r: [north, south]
parameters:
  k: 3
  M[r, r]:
    packed: eF6rVsrLL0ktVrJSqFYqzkgsSAWyoo10FIxidRSU0vKLcktzEkGy0dHRBjoKhiBRIwUthWyl2NhaIDuxqCixEiKvVJaYUwo0CShqk2YBpEyASrgYcIAHDB8Y7IEQAMglHZA=
  b[r]:
    packed: eF6rVsrLL0ktVrJSqFYqzkgsSAWyoo1idRSUMvNKUosK8nMSS0BiSjmZeamJRUq1QJnEoqLESpCW6GilksxcoG6goE2aBZAC6YxWKkvMKUUWNYmNreViQAYqDA4ofCTOBw4GEXsHBwcAAS0iFg==
compartments:
  X[r]: 1
reactions:
  loss[a in r]: X[a] -> @ b[a] * X[a] * sum(M[a, c] * X[c] for c in r)
