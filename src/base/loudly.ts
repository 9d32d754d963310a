/**
 * For a callback of koffi's `poll`. It is called outside Node's own callback scope, where an exception is not reported,
 * and no further call ever comes. This throws it again from the event loop, so that the process ends instead of hanging.
 */
export const loudly = (callback: () => void) => (): void => {
  try {
    callback();
  } catch (error) {
    setImmediate(() => {
      throw error;
    });
  }
};
