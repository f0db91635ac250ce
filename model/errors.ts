/** A failure the user can mend. Its message names the cause and the remedy, and is shown with no stack. */
export class UserError extends Error {}

/** Flags or arguments that make no sense. The command exits 2. */
export class UsageError extends UserError {}

export function messageOf(error: unknown): string {
  // A refused connection to a name with several addresses has an empty message of its own.
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}
