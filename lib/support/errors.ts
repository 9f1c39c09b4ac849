import createError from '@fastify/error'

/** Every error that the plugin raises, by its code. */
export const errors = {
  FST_WS_AUTH_INVALID_OPTION: createError('FST_WS_AUTH_INVALID_OPTION', 'fastify-ws-auth: %s'),
  FST_WS_AUTH_INVALID_POLICY: createError('FST_WS_AUTH_INVALID_POLICY', 'fastify-ws-auth: %s'),
  FST_WS_AUTH_UNPROTECTED_ROUTE: createError('FST_WS_AUTH_UNPROTECTED_ROUTE', 'fastify-ws-auth: %s'),
  FST_WS_AUTH_INCOMPATIBLE: createError('FST_WS_AUTH_INCOMPATIBLE', 'fastify-ws-auth: %s'),
  FST_WS_AUTH_INVALID_ARGUMENT: createError('FST_WS_AUTH_INVALID_ARGUMENT', 'fastify-ws-auth: %s', 500, TypeError),

  FST_WS_AUTH_TOKEN_MISSING: createError('FST_WS_AUTH_TOKEN_MISSING', 'No token was presented', 401),
  FST_WS_AUTH_TOKEN_INVALID: createError('FST_WS_AUTH_TOKEN_INVALID', 'The token is invalid: %s', 401),
  FST_WS_AUTH_TOKEN_EXPIRED: createError('FST_WS_AUTH_TOKEN_EXPIRED', 'The token has expired', 401),
  FST_WS_AUTH_TOKEN_EARLY: createError('FST_WS_AUTH_TOKEN_EARLY', 'The token is not valid yet', 401),
  FST_WS_AUTH_TOKEN_REVOKED: createError('FST_WS_AUTH_TOKEN_REVOKED', 'The token has been revoked', 401),
  FST_WS_AUTH_TICKET_INVALID: createError(
    'FST_WS_AUTH_TICKET_INVALID', 'The ticket is unknown, used, expired or for another route', 401
  ),
  FST_WS_AUTH_CLAIM_MISSING: createError('FST_WS_AUTH_CLAIM_MISSING', 'The token lacks the required claim %s', 401),
  FST_WS_AUTH_AUTH_TOO_OLD: createError('FST_WS_AUTH_AUTH_TOO_OLD', 'A more recent sign-in is required', 401),
  FST_WS_AUTH_REFUSED: createError('FST_WS_AUTH_REFUSED', '%s', 401),

  FST_WS_AUTH_FORBIDDEN: createError('FST_WS_AUTH_FORBIDDEN', 'The policy does not allow this', 403),
  FST_WS_AUTH_ORIGIN_FORBIDDEN: createError('FST_WS_AUTH_ORIGIN_FORBIDDEN', 'This origin is not allowed', 403),
  FST_WS_AUTH_USER_CHANGED: createError(
    'FST_WS_AUTH_USER_CHANGED', 'The new token does not name the same user and issuer', 403
  ),
  FST_WS_AUTH_ROUTE_UNSEEN: createError(
    'FST_WS_AUTH_ROUTE_UNSEEN', 'This route was declared before fastify-ws-auth had loaded', 403
  ),

  FST_WS_AUTH_CONNECTION_CLOSED: createError('FST_WS_AUTH_CONNECTION_CLOSED', 'The connection is closed', 410),
  FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG: createError(
    'FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG', 'Over the limit maxFirstMessageBytes', 413
  ),
  FST_WS_AUTH_UPGRADE_REQUIRED: createError(
    'FST_WS_AUTH_UPGRADE_REQUIRED', 'This route takes WebSocket connections only', 426
  ),
  FST_WS_AUTH_LIMIT_EXCEEDED: createError('FST_WS_AUTH_LIMIT_EXCEEDED', 'Over the limit %s', 429),

  FST_WS_AUTH_SERVER_FULL: createError('FST_WS_AUTH_SERVER_FULL', 'Over the limit %s', 503),
  FST_WS_AUTH_TIMEOUT: createError('FST_WS_AUTH_TIMEOUT', 'No decision within handshakeTimeout (%d ms)', 503),
  FST_WS_AUTH_NOT_READY: createError('FST_WS_AUTH_NOT_READY', 'The server is still starting', 503),
  FST_WS_AUTH_SHUTTING_DOWN: createError('FST_WS_AUTH_SHUTTING_DOWN', 'The server is shutting down', 503),
  FST_WS_AUTH_KEYS_UNAVAILABLE: createError(
    'FST_WS_AUTH_KEYS_UNAVAILABLE', 'The keys to verify the token are unavailable', 503
  ),
  FST_WS_AUTH_PROVIDER_UNAVAILABLE: createError(
    'FST_WS_AUTH_PROVIDER_UNAVAILABLE', 'The provider cannot be asked about the token: %s', 503
  ),
  FST_WS_AUTH_BROKER_UNAVAILABLE: createError('FST_WS_AUTH_BROKER_UNAVAILABLE', 'The broker is unavailable: %s', 503),
  FST_WS_AUTH_CALLBACK_FAILED: createError('FST_WS_AUTH_CALLBACK_FAILED', 'The server could not complete %s', 503),

  FST_WS_AUTH_CHANNEL_NAME_INVALID: createError(
    'FST_WS_AUTH_CHANNEL_NAME_INVALID',
    'A channel\'s name must have 1 to 256 characters, and no control characters',
    400
  ),
  FST_WS_AUTH_NOT_SUBSCRIBED: createError('FST_WS_AUTH_NOT_SUBSCRIBED', 'Not subscribed to the channel', 409),
  FST_WS_AUTH_OUTCOME_UNKNOWN: createError('FST_WS_AUTH_OUTCOME_UNKNOWN', 'The call may or may not have run: %s', 504),
  FST_WS_AUTH_UNSUPPORTED: createError('FST_WS_AUTH_UNSUPPORTED', 'The call cannot have "retry": %s', 400),

  FST_WS_AUTH_FALLBACK_BAD_REQUEST: createError('FST_WS_AUTH_FALLBACK_BAD_REQUEST', 'Expected %s', 400),
  FST_WS_AUTH_FALLBACK_UNAVAILABLE: createError(
    'FST_WS_AUTH_FALLBACK_UNAVAILABLE', 'This URL is no guarded socket route in a scope with addFallback()', 404
  ),
  FST_WS_AUTH_FALLBACK_CONNECTION_UNKNOWN: createError(
    'FST_WS_AUTH_FALLBACK_CONNECTION_UNKNOWN',
    'The connection is closed, another caller\'s, or on a node that shares no broker with this one',
    404
  ),
  FST_WS_AUTH_FALLBACK_UNFINISHED: createError('FST_WS_AUTH_FALLBACK_UNFINISHED', 'The POST was not finished', 408),
  FST_WS_AUTH_FALLBACK_CONFLICT: createError('FST_WS_AUTH_FALLBACK_CONFLICT', 'The request does not fit: %s', 409),
  FST_WS_AUTH_FALLBACK_TOO_BIG: createError('FST_WS_AUTH_FALLBACK_TOO_BIG', 'A POST may have at most %d bytes', 413),
  FST_WS_AUTH_FALLBACK_WRONG_NODE: createError(
    'FST_WS_AUTH_FALLBACK_WRONG_NODE', 'The connection is on another node; polling needs sticky sessions', 421
  ),

  FST_WS_AUTH_HUB_CONNECTION_UNKNOWN: createError(
    'FST_WS_AUTH_HUB_CONNECTION_UNKNOWN', 'The connection token is unknown, used, expired or another user\'s', 404
  ),
  FST_WS_AUTH_HUB_PROTOCOL: createError('FST_WS_AUTH_HUB_PROTOCOL', 'Protocol error: %s', 400),
  FST_WS_AUTH_HUB_METHOD_UNKNOWN: createError('FST_WS_AUTH_HUB_METHOD_UNKNOWN', 'There is no method %s', 404),
  FST_WS_AUTH_HUB_BAD_CALL: createError('FST_WS_AUTH_HUB_BAD_CALL', 'The call is invalid: %s', 400),
  FST_WS_AUTH_HUB_CANCELLED: createError('FST_WS_AUTH_HUB_CANCELLED', 'The call was cancelled', 400),
  FST_WS_AUTH_HUB_CLIENT_FAILED: createError('FST_WS_AUTH_HUB_CLIENT_FAILED', 'The client reported an error: %s', 400),
  FST_WS_AUTH_HUB_CLIENT_TIMEOUT: createError(
    'FST_WS_AUTH_HUB_CLIENT_TIMEOUT', 'The client gave no result within clientResultTimeout (%d ms)', 408
  )
} as const
