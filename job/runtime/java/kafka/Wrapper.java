package oncewatch;

import java.io.Serializable;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;

/** Passes every call on to its target, but for those that a subclass takes. */
class Wrapper implements InvocationHandler, Serializable {
    private static final long serialVersionUID = 1L;

    final Object target;

    Wrapper(Object target) {
        this.target = target;
    }

    Object as(Class[] interfaces) {
        return Proxy.newProxyInstance(Wrapper.class.getClassLoader(), interfaces, this);
    }

    public Object invoke(Object proxy, Method method, Object[] arguments) throws Throwable {
        try {
            return method.invoke(target, arguments);
        } catch (InvocationTargetException error) {
            throw error.getCause();
        }
    }
}
