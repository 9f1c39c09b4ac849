/** Calls the demo's HTTP API. A refusal throws an error that has the `status`. */
export async function api (method, path, token, body) {
  const response = await fetch(`/api/${path}`, {
    method,
    headers: {
      ...(token && { authorization: `Bearer ${token}` }), ...(body && { 'content-type': 'application/json' })
    },
    body: body && JSON.stringify(body)
  })
  const answer = await response.json()
  if (!response.ok) throw Object.assign(new Error(answer.message), { status: response.status })
  return answer
}

const pauses = new Map()

/** A revocation covers every token issued in the same second, so the user's next sign-in waits for a new one. */
export function pauseSignIn (user, revoking) {
  const aSecond = () => new Promise((resolve) => setTimeout(resolve, 1000))
  pauses.set(user, revoking.then(aSecond, aSecond))
}

/** Gives a function that fetches a new access token. The session stays in memory, never in storage. */
export async function signIn (user, lifetime) {
  await pauses.get(user)
  const session = await api('POST', 'sign-in', undefined, { user })
  return async () => (await api('POST', 'token', session.token, { lifetime })).token
}

export async function asOperator (method, path, body) {
  const newToken = await signIn('operator', 60_000)
  return api(method, path, await newToken(), body)
}
